"""The coefficients of `rule`. `python -m apps.calibrate --write` fits them."""

COEFFICIENTS = {
    "surfaces": {
        "constant": -4.86,
        "log disagreement": -2.82,
        "log violations": -1.91,
        "log misfit above 1": -1.46,
        "roughness": 2.22,
        "log thickness": 0.95,
        "weakest up to a half": 2.31,
        "log firmness": 1.24,
        "log variety": 1.72,
        "probes that miss": -5.65,
        "lead in support": 1.77,
        "near a given start": 13.41,
    },
    "rough poses": {
        "constant": -7.76,
        "overall": 12.17,
        "weakest": 3.56,
        "log variety": 2.16,
        "lead in support": 1.29,
    },
    "plain surfaces": {
        "constant": -3.77,
        "log disagreement": -1.95,
        "log misfit above 1": -0.32,
        "log variety": 0.91,
        "log thickness": 0.32,
        "lead in support": 0.35,
        "log contacts": 0.64,
        "remoteness up to 1": -2.77,
        "near a given start": 6.22,
    },
    "mingling": {
        "constant": -14.67,
        "mingling up to 1": 15.41,
        "log parting": 2.59,
        "log nudge": -3.05,
    },
}
