"""Sparkplug B over MQTT, as a host application."""
