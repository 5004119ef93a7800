"""Users' own methods: finding them, telling when their code has changed, and calling them."""
