"""Ask and tell, and keeping workers busy."""
