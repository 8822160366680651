"""The authors' own results for Example 1 with γ = 1/(1 + t).

The errors are from the result files at github.com/zhezhejiao/IMEX, and the times from the paper.
"""

# E(0.8) by step. The IMEX rows are for 1,311,745 unknowns, the others for 328,193.
ERRORS = {
    "revised-imex": {0.04: 4.274e-2, 0.02: 1.016e-2, 0.01: 2.545e-3}
    | {0.004: 3.925e-4, 0.002: 1.034e-4, 0.001: 2.676e-5},
    "vanilla-imex": {0.04: 3.225e-2, 0.02: 7.731e-3, 0.01: 3.728e-3}
    | {0.004: 1.706e-3, 0.002: 9.027e-4, 0.001: 4.668e-4},
    "crank-nicolson": {0.004: 1.629e-3, 0.002: 8.502e-4, 0.001: 4.513e-4}
    | {0.0005: 2.366e-4, 0.000125: 7.297e-5, 0.0000625: 4.885e-5},
    "rk4": {0.001: 2.195e-4, 0.0005: 1.146e-4, 0.0002: 5.659e-5},
}

TARGET = 4.6e-5
SECONDS_TO_TARGET = {
    "revised-imex": 351.87,
    "vanilla-imex": 6375.01,
    "crank-nicolson": 21037.60,
    "rk4": 2009.62,
}
