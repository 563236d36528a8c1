"""The shared language: slots, energy, money, tariffs, messages, topics and signatures."""
