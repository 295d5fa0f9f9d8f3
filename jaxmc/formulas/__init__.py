"""What does the user's function do? Its program, its rounding and its steps."""
