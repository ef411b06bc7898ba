"""Lower pylops operators to primitive linear maps, which are fast to apply and have known bounds."""
