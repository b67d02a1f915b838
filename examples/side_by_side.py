"""Prints computed figures beside a paper's, and says which of the paper's are wrong."""

import numpy as np


def compare(title, rows, columns, computed, printed, tolerance, misprints=None):
    """`misprints` maps (row, column) to a remark. Any other gap above the tolerance is unexplained."""
    computed, printed = np.asarray(computed), np.asarray(printed, float)
    decimals = max(0, 1 - int(np.floor(np.log10(tolerance))))
    width = len(f"{np.nanmax(abs(printed)):,.{decimals}f}")
    print(f"\n{title}: computed (printed)")
    print(" " * 14 + "".join(f"{column!s:>{width + 2}}{'':{width + 3}}" for column in columns).rstrip())
    remarks = []
    for i, row in enumerate(rows):
        cells = []
        for j, column in enumerate(columns):
            if np.isnan(printed[i, j]):
                continue
            wrong = not abs(computed[i, j] - printed[i, j]) <= tolerance
            theirs = f"({printed[i, j]:,.12g})" + "*" * wrong
            cells.append(f"{computed[i, j]:{width + 2},.{decimals}f} {theirs:<{width + 2}}")
            if wrong:
                remarks.append(f"  * {row}, {column}: {(misprints or {}).get((row, column), 'UNEXPLAINED')}")
        print(f"{row!s:<14}" + "".join(cells).rstrip())
    print(*remarks, sep="\n", end="\n" if remarks else "")
