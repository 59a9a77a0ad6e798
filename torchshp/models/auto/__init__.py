"""The choices that `emulate` makes: its policy, its candidate models, their weights and the width of its intervals."""
