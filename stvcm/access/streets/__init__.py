"""Street maps: reading them, snapping points onto them and searching them."""
