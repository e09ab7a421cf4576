"""The coefficients of `rule`. `python -m apps.calibrate --write` fits them."""

COEFFICIENTS = {
    "surfaces": {
        "constant": -3.26,
        "log disagreement": -2.65,
        "log violations": -2.62,
        "log misfit above 1": -1.81,
        "log thickness": 1.1,
        "log firmness": 1.25,
        "log variety": 2.05,
        "probes that miss": -8.02,
        "lead in support": 1.6,
        "near a given start": 12.64,
    },
    "rough poses": {
        "constant": -7.12,
        "overall": 11.08,
        "weakest": 2.35,
        "log variety": 1.68,
        "lead in support": 0.98,
    },
    "plain surfaces": {
        "constant": -3.9,
        "log disagreement": -1.71,
        "log misfit above 1": -0.6,
        "log variety": 0.73,
        "log contacts": 0.51,
        "remoteness up to 1": -2.61,
        "near a given start": 7.03,
    },
    "mingling": {
        "constant": -29.92,
        "mingling up to 1": 31.15,
        "log parting": 2.38,
        "log nudge": -2.86,
    },
}
