"""The services of Part 4, but for subscriptions."""
