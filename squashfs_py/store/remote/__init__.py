"""Images and remote stores: objects that never change, and one small manifest that makes them count."""
