"""Sets each tool for trusting a model beside a truth that is found another way."""
