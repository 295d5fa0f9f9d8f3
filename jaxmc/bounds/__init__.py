"""Private interval arithmetic on jaxprs: bounds on a function over a whole box."""
