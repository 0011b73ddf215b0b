"""The examples and the manual's code run, from the checkout and from an installed package."""
