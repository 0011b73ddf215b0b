"""How low can the optimum be?"""
