"""What a fit is worth to an analysis: cycled on real dates, and expected under the fit."""
