"""Many signals in one call: `inputs` groups them, `running` fits them in chunks, and `result` holds them."""
