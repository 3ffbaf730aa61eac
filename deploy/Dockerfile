# From the repository's root: docker build -f deploy/Dockerfile -t daskrecon .
FROM python:3.12-slim
COPY pyproject.toml README.md /source/
COPY daskrecon /source/daskrecon
RUN pip install --no-cache-dir "/source[dashboard,s3]" \
    && rm -r /source \
    && useradd --uid 1000 --create-home recon
USER 1000
WORKDIR /home/recon
ENV DASKRECON_TLS=/tls
ENTRYPOINT ["daskrecon"]
CMD ["serve", "--host", "0.0.0.0"]
