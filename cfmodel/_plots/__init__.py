"""Plots of a fit."""


class PlotMethods:
    pass
