"""The paper's model: creators, their growth and revenue, the exact path, solutions and plans."""
