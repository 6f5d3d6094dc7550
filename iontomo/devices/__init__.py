"""What talks to hardware: the kernel, and the camera's controller with its client."""
