"""The coefficients of `rule`. `python -m apps.calibrate --write` fits them."""

COEFFICIENTS = {
    "surfaces": {
        "constant": -3.19,
        "log disagreement": -2.68,
        "log violations": -2.63,
        "log misfit above 1": -1.86,
        "log thickness": 1.14,
        "log firmness": 1.24,
        "log variety": 2.08,
        "probes that miss": -8.01,
        "lead in support": 1.59,
        "near a given start": 13.49,
    },
    "rough poses": {
        "constant": -7.12,
        "overall": 11.08,
        "weakest": 2.35,
        "log variety": 1.68,
        "lead in support": 0.98,
    },
    "plain surfaces": {
        "constant": -3.88,
        "log disagreement": -1.69,
        "log misfit above 1": -0.61,
        "log variety": 0.75,
        "log contacts": 0.53,
        "remoteness up to 1": -2.71,
        "near a given start": 7.31,
    },
    "mingling": {
        "constant": -29.92,
        "mingling up to 1": 31.15,
        "log parting": 2.38,
        "log nudge": -2.86,
    },
}
