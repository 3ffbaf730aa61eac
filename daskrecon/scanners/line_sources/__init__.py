"""Line sources whose fan beams overlap."""
