"""The coefficients of `rule`. `python -m apps.calibrate --write` fits them."""

COEFFICIENTS = {
    "surfaces": {
        "constant": -4.43,
        "log disagreement": -2.37,
        "log violations": -2.82,
        "log misfit above 1": -2.31,
        "log thickness": 0.65,
        "log firmness": 1.46,
        "log variety": 1.88,
        "probes that miss": -8.69,
        "lead in support": 1.6,
        "near a given start": 7.75,
    },
    "rough poses": {
        "constant": -7.21,
        "overall": 10.77,
        "weakest": 2.06,
        "log variety": 1.47,
        "lead in support": 0.91,
    },
    "plain surfaces": {
        "constant": -2.62,
        "log disagreement": -1.99,
        "log misfit above 1": -1.11,
        "log variety": 1.4,
        "extent": -0.09,
        "log contacts": 0.67,
        "remoteness up to 1": -3.31,
    },
    "mingling": {
        "constant": -19.76,
        "mingling up to 1": 22.87,
        "log parting": 3.33,
        "log nudge": -2.48,
    },
}
