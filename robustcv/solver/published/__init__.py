"""The papers' own methods: sketched IRLS, IRRLR and importance sampling."""
