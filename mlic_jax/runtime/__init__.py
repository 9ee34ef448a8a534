"""What the codecs and the trainer need of the machine and of JAX: threads, forks, hosts, programs and jaxprs."""
