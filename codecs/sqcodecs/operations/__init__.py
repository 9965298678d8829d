"""What `sqz` and the public functions do with whole files, trees and streams."""
