"""The least burden that each budget can buy."""
