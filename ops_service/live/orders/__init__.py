"""What people and programs have told the service to do. All of it outlives a restart."""
