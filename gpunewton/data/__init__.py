"""Images and labels: their checks, preprocessing and augmentation."""
