"""Indirect inference: matching statistics under the Wald, LR or LM metric."""
