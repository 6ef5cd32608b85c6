"""The backward pass of `quasi-newton`."""
