"""The varying coefficient model of Serban (2011): `fit`, its result and its report."""
