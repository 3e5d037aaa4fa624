"""What is made of a relay test. The test itself runs in the scan."""
