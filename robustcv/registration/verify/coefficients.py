"""The coefficients of `rule`. `python -m apps.calibrate --write` fits them."""

COEFFICIENTS = {
    "surfaces": {
        "constant": -5.73,
        "log disagreement": -2.98,
        "log violations": -2.26,
        "log misfit above 1": -1.71,
        "roughness": 2.1,
        "log thickness": 0.99,
        "weakest up to a half": 3.41,
        "log firmness": 1.34,
        "log variety": 2.0,
        "probes that miss": -6.7,
        "lead in support": 1.82,
        "near a given start": 15.47,
    },
    "rough poses": {
        "constant": -8.09,
        "overall": 12.93,
        "weakest": 3.51,
        "log variety": 2.3,
        "lead in support": 1.34,
    },
    "plain surfaces": {
        "constant": -4.32,
        "log disagreement": -1.92,
        "log misfit above 1": -0.67,
        "log variety": 0.92,
        "log thickness": 0.3,
        "lead in support": 0.52,
        "log contacts": 0.78,
        "remoteness up to 1": -3.28,
        "near a given start": 8.32,
    },
    "mingling": {
        "constant": -18.2,
        "mingling up to 1": 21.01,
        "log parting": 2.87,
        "log nudge": -2.25,
    },
}
