"""Prints computed figures beside a paper's, and says which of the paper's are wrong."""

import numpy as np


def compare(title, rows, columns, computed, printed, tolerance, corrections=None):
    """`printed` has None where the paper has no figure.

    `corrections` maps the (row, column) of a misprint to its right value, from a separate solver. The
    computed figure must match that, and the printed one must not. Any other gap is unexplained.
    """
    computed, printed = np.asarray(computed), np.asarray(printed, object)
    decimals = max(0, 1 - int(np.floor(np.log10(tolerance))))
    width = max(len(f"{figure:,.{decimals}f}") for figure in printed.flat if figure is not None)
    print(f"\n{title}: computed (printed)")
    print(" " * 14 + "".join(f"{column!s:>{width + 2}}{'':{width + 3}}" for column in columns).rstrip())
    remarks = []
    for i, row in enumerate(rows):
        cells = []
        for j, column in enumerate(columns):
            if printed[i, j] is None:
                continue
            remark = _remark(computed[i, j], printed[i, j], (corrections or {}).get((row, column)), tolerance)
            theirs = f"({printed[i, j]:,.12g})" + "*" * bool(remark)
            cells.append(f"{computed[i, j]:{width + 2},.{decimals}f} {theirs:<{width + 2}}")
            remarks += [f"  * {row}, {column}: {remark}"] * bool(remark)
        print(f"{row!s:<14}" + "".join(cells).rstrip())
    print(*remarks, sep="\n", end="\n" if remarks else "")


def _remark(computed, printed, corrected, tolerance):
    agrees = abs(computed - printed) <= tolerance
    if corrected is None:
        return "" if agrees else "UNEXPLAINED"
    is_confirmed = not agrees and abs(computed - corrected) <= tolerance / 10
    return f"the paper's figure should be {corrected:,}" if is_confirmed else "UNEXPLAINED"
