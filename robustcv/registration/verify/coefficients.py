"""The coefficients of `rule`. `python -m apps.calibrate --write` fits them."""

COEFFICIENTS = {
    "surfaces": {
        "constant": -5.21,
        "log disagreement": -2.95,
        "log violations": -2.15,
        "log misfit above 1": -1.67,
        "roughness": 2.13,
        "log thickness": 0.99,
        "weakest up to a half": 2.58,
        "log firmness": 1.31,
        "log variety": 1.99,
        "probes that miss": -6.6,
        "lead in support": 1.95,
        "near a given start": 15.37,
    },
    "rough poses": {
        "constant": -7.88,
        "overall": 12.64,
        "weakest": 3.44,
        "log variety": 2.24,
        "lead in support": 1.29,
    },
    "plain surfaces": {
        "constant": -4.18,
        "log disagreement": -1.95,
        "log misfit above 1": -0.38,
        "log variety": 0.92,
        "log thickness": 0.25,
        "lead in support": 0.51,
        "log contacts": 0.71,
        "remoteness up to 1": -3.06,
        "near a given start": 8.45,
    },
    "mingling": {
        "constant": -18.28,
        "mingling up to 1": 21.25,
        "log parting": 2.92,
        "log nudge": -2.22,
    },
}
