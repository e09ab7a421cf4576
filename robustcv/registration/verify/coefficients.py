"""The coefficients of `rule`. `python -m apps.calibrate --write` fits them."""

COEFFICIENTS = {
    "surfaces": {
        "constant": -5.13,
        "log disagreement": -2.85,
        "log violations": -2.03,
        "log misfit above 1": -1.44,
        "roughness": 2.12,
        "log thickness": 0.97,
        "weakest up to a half": 2.96,
        "log firmness": 1.29,
        "log variety": 1.85,
        "probes that miss": -6.02,
        "lead in support": 1.81,
        "near a given start": 13.83,
    },
    "rough poses": {
        "constant": -7.82,
        "overall": 12.48,
        "weakest": 3.47,
        "log variety": 2.22,
        "lead in support": 1.28,
    },
    "plain surfaces": {
        "constant": -3.9,
        "log disagreement": -1.87,
        "log misfit above 1": -0.36,
        "log variety": 0.87,
        "log thickness": 0.23,
        "lead in support": 0.45,
        "log contacts": 0.68,
        "remoteness up to 1": -3.14,
        "near a given start": 6.07,
    },
    "mingling": {
        "constant": -12.87,
        "mingling up to 1": 13.8,
        "log parting": 2.71,
        "log nudge": -2.96,
    },
}
