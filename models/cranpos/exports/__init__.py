"""Designs and models in other tools' formats."""
