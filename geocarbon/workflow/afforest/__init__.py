"""`geocarbon afforest`: the carbon that plantations will hold."""
