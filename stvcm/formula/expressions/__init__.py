"""The one interpreter of a formula's expressions, such as ``log(income)``."""
