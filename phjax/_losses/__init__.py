"""Moments, transforms, distributions and paths of the discounted claims, which the views share."""
