import subprocess


def certify(folder, name, *options):
    request = ["-x509", "-newkey", "rsa:2048", "-days", "2", "-subj", f"/CN={name}"]
    files = ["-keyout", f"{name}.key", "-out", f"{name}.pem"]
    subprocess.run(["openssl", "req", *request, *files, *options], cwd=folder, check=True, capture_output=True)
