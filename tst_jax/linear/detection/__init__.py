"""Finding wrong readings with the linear fill's autoregression.

Arrays are one series' (time, columns). The columns are the channels as the fill has them:
standardised, in its order, and with a cosine and a sine for each angle.
"""
