"""What a posterior describes: rows, contrasts, totals, or any of these relative to a value.

Start at `base.py`. To follow a total to its interval, read `Rows.summed` and then `totals.py`.
"""
