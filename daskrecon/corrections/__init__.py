"""What turns side measurements into terms of the model: attenuation maps and scatter."""
