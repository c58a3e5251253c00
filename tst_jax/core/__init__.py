"""What the jobs share: the protocol of a job, a fitted model, its network, and blending."""
