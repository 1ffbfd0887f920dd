"""What a worker process measures about sbgpu and the machine."""
