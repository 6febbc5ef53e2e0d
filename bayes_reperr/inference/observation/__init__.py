"""The law of the observations given a forecast. Predictions, scores and analyses read only this."""
