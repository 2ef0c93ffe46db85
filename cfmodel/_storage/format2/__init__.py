"""The models that format 2 files hold, frozen so that those files keep their answers.

This code predicts and never fits. Nothing but the schema imports it. Do not improve it.
"""
