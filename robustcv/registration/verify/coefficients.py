"""The coefficients of `rule`. `python -m apps.calibrate --write` fits them."""

COEFFICIENTS = {
    "surfaces": {
        "constant": -3.2,
        "log disagreement": -2.58,
        "log violations": -2.71,
        "log misfit above 1": -2.0,
        "log thickness": 1.15,
        "log firmness": 1.35,
        "log variety": 1.98,
        "probes that miss": -7.98,
        "lead in support": 1.51,
        "near a given start": 10.66,
    },
    "rough poses": {
        "constant": -7.31,
        "overall": 11.1,
        "weakest": 2.12,
        "log variety": 1.54,
        "lead in support": 0.92,
    },
    "plain surfaces": {
        "constant": -3.02,
        "log disagreement": -1.82,
        "log misfit above 1": -1.05,
        "log variety": 1.32,
        "log contacts": 0.62,
        "remoteness up to 1": -2.49,
        "near a given start": 9.15,
    },
    "mingling": {
        "constant": -18.8,
        "mingling up to 1": 21.08,
        "log parting": 2.63,
        "log nudge": -2.09,
    },
}
