"""What solves with the Hessian at the answer give: gradients in parameters, error bars and weights."""
