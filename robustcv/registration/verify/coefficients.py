"""The coefficients of `rule`. `python -m apps.calibrate --write` fits them."""

COEFFICIENTS = {
    "surfaces": {
        "constant": -6.05,
        "log disagreement": -3.5,
        "log violations": -2.0,
        "log misfit above 1": -1.37,
        "roughness": 2.3,
        "log thickness": 1.1,
        "weakest up to a half": 5.55,
        "log firmness": 1.35,
        "log variety": 2.05,
        "probes that miss": -6.1,
        "lead in support": 1.35,
        "near a given start": 14.4,
    },
    "rough poses": {
        "constant": -7.98,
        "overall": 14.31,
        "weakest": 1.54,
        "log variety": 2.18,
        "lead in support": 1.5,
    },
    "plain surfaces": {
        "constant": -3.22,
        "log disagreement": -2.26,
        "log misfit above 1": -0.51,
        "log variety": 0.96,
        "log thickness": 0.56,
        "lead in support": 0.79,
        "log contacts": 0.54,
        "remoteness up to 1": -2.52,
        "near a given start": 8.34,
    },
    "mingling": {
        "constant": -30.48,
        "mingling up to 1": 32.85,
        "log parting": 2.69,
        "log nudge": -2.58,
    },
}
