"""The named laws on integers and on finite sets."""
