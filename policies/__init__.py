"""MPC policies, their cost parameterisations and their files."""

if __name__ != "turbompc_gym.policies":
    raise ImportError("import turbompc_gym.policies: by another name it would copy every class")
