"""The methods that estimate attenuation."""
