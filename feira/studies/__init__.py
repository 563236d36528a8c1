"""The desk studies. Each folder has one study's readers, outputs, report and page."""
