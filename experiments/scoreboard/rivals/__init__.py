"""The simple methods that a user would otherwise reach for, used as their authors would."""
