"""The test of joint independence."""
