"""What commands share: their options, their output, and the settings of the process."""
